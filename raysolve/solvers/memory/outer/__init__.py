"""What follows a pass: the merge of the shards, the outer step, and the gap."""
