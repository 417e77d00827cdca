"""What surrounds the iteration: groups, locality, and checks that nothing was missed."""
