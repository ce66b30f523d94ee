# The roles that aws.yaml gives its machines. Create them once, for your bucket and prefix:
#
#   aws cloudformation deploy --stack-name raysolve --capabilities CAPABILITY_NAMED_IAM \
#       --template-file configs/cluster/aws-roles.yaml --region us-west-2 \
#       --parameter-overrides Bucket=YOUR_BUCKET Prefix=YOUR_FOLDER/
#
# Ray's own role for the head can neither look up aws.yaml's image nor give workers a role.
AWSTemplateFormatVersion: "2010-09-09"
Description: Roles for the head and the workers of a raysolve cluster

Parameters:
  Bucket:
    Type: String
    Description: An existing bucket, which may be private
  Prefix:
    Type: String
    Default: ""
    AllowedPattern: "(.*/)?"
    Description: The folder in it, with its slash, that the machines may read and write

Resources:
  BucketAccess:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      ManagedPolicyName: raysolve-bucket
      Roles: [!Ref HeadRole, !Ref WorkerRole]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: ["s3:GetObject", "s3:PutObject"]
            Resource: !Sub arn:aws:s3:::${Bucket}/${Prefix}*
          - Effect: Allow  # for folders and globs
            Action: ["s3:ListBucket"]
            Resource: !Sub arn:aws:s3:::${Bucket}
            Condition:
              StringLike:
                s3:prefix: !Sub ${Prefix}*

  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: raysolve-worker
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}

  HeadRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: raysolve-head
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}

  StartingWorkers:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      ManagedPolicyName: raysolve-start-workers
      Roles: [!Ref HeadRole]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - ec2:Describe*
              - ec2:RunInstances
              - ec2:CreateTags
              - ec2:TerminateInstances
            Resource: "*"
          - Effect: Allow
            Action: ["ssm:GetParameters"]
            Resource: arn:aws:ssm:*::parameter/aws/service/canonical/*
          - Effect: Allow
            Action: ["iam:PassRole"]
            Resource: !GetAtt WorkerRole.Arn

  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      InstanceProfileName: raysolve-head
      Roles: [!Ref HeadRole]

  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      InstanceProfileName: raysolve-worker
      Roles: [!Ref WorkerRole]
