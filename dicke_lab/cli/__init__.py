"""The dicke-lab command."""
