"""What stands around the steps: the machine, the run folder, checkpoints, the console and the Hub."""
