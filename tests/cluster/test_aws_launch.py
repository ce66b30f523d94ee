"""aws.yaml and its roles, as Ray's own provider uses them, against moto."""

from fnmatch import fnmatchcase
from pathlib import Path

import pytest
import yaml
from botocore.client import BaseClient
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config

CONFIGS = Path(__file__).parents[2] / "configs" / "cluster"

pytestmark = pytest.mark.sweep  # moto's EC2 and CloudFormation take long to load


@pytest.fixture(scope="module")
def iam(s3_server):
    s3_server.client("cloudformation").create_stack(
        StackName="raysolve",
        TemplateBody=(CONFIGS / "aws-roles.yaml").read_text(),
        Parameters=[
            {"ParameterKey": "Bucket", "ParameterValue": "private"},
            {"ParameterKey": "Prefix", "ParameterValue": "ours/"},
        ],
        Capabilities=["CAPABILITY_NAMED_IAM"],
    )
    return s3_server.client("iam")


def role_of(iam, profile):
    [role] = iam.get_instance_profile(InstanceProfileName=profile)["InstanceProfile"]["Roles"]
    return role


def prefix_of(rule):
    return rule["Condition"]["StringLike"]["s3:prefix"] if "Condition" in rule else "*"


def allows(iam, profile, action, resource="*", prefix=""):
    name = role_of(iam, profile)["RoleName"]
    policies = iam.list_attached_role_policies(RoleName=name)["AttachedPolicies"]
    versions = (iam.get_policy_version(PolicyArn=p["PolicyArn"], VersionId="v1") for p in policies)
    return any(
        any(fnmatchcase(action, pattern) for pattern in rule["Action"])
        and fnmatchcase(resource, rule["Resource"])
        and fnmatchcase(prefix, prefix_of(rule))
        for version in versions
        for rule in version["PolicyVersion"]["Document"]["Statement"]
    )


def test_the_head_may_do_all_that_starting_workers_takes(bucket, iam, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray writes a key there
    config = prepare_config(yaml.safe_load((CONFIGS / "aws.yaml").read_text()))
    config = AWSNodeProvider.bootstrap_config(config)
    head, worker = (
        config["available_node_types"][kind]["node_config"] for kind in ("head", "worker")
    )
    assert not config["head_node"]  # Ray has put no role of its own there

    calls, call = [], BaseClient._make_api_call

    def recorded(client, operation, parameters):
        calls.append(f"{client.meta.service_model.service_name}:{operation}")
        return call(client, operation, parameters)

    with monkeypatch.context() as patch:
        patch.setattr(BaseClient, "_make_api_call", recorded)
        filled = AWSNodeProvider.fillout_available_node_types_resources(config)
        provider = AWSNodeProvider(config["provider"], config["cluster_name"])
        provider.create_node(worker, {"ray-node-type": "worker"}, 3)
        nodes = provider.non_terminated_nodes({"ray-node-type": "worker"})
        provider.set_node_tags(nodes[0], {"ray-node-status": "up-to-date"})
        profile = provider._get_node(nodes[0]).iam_instance_profile["Arn"].rpartition("/")[2]
        provider.terminate_nodes(nodes)
    assert filled["available_node_types"]["worker"]["resources"]["CPU"] == 16
    assert {"ec2:RunInstances", "ec2:CreateTags", "ec2:TerminateInstances"} < set(calls)

    # EC2 asks for the last two on the caller's behalf, and moto does not.
    image = worker["ImageId"].removeprefix("resolve:ssm:")
    needed = [
        *((action, "*") for action in calls),
        ("ssm:GetParameters", f"arn:aws:ssm:{config['provider']['region']}::parameter{image}"),
        ("iam:PassRole", role_of(iam, profile)["Arn"]),
    ]
    head_profile = head["IamInstanceProfile"]["Name"]
    assert [each for each in needed if not allows(iam, head_profile, *each)] == []
    assert not allows(iam, profile, "ec2:RunInstances")


@pytest.mark.parametrize("profile", ["raysolve-head", "raysolve-worker"])
@pytest.mark.parametrize(("key", "allowed"), [("ours/data/", True), ("theirs/", False)])
def test_every_node_may_use_the_prefix_and_no_more(iam, profile, key, allowed):
    assert allows(iam, profile, "s3:ListBucket", "arn:aws:s3:::private", key) == allowed
    for action in "s3:GetObject", "s3:PutObject":
        assert allows(iam, profile, action, f"arn:aws:s3:::private/{key}file") == allowed


def test_the_roles_are_valid_cloudformation():
    from cfnlint.api import lint  # it comes with moto, and is slow to import

    assert lint((CONFIGS / "aws-roles.yaml").read_text(), regions=["us-west-2"]) == []
