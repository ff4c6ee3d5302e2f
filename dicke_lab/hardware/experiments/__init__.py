"""What the experiments in a lab's repository/ share."""
