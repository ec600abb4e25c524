"""The models, and what they give back."""
