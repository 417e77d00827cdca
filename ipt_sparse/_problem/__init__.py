"""What a solve is given, and what it finds: targets, the tolerance, pairs and the record."""
