"""What a model trains on."""
