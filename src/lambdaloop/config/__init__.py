"""YAML to frozen, validated objects, and back."""
