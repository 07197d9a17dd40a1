"""What `trainer.py` leaves out so that it reads as one step: checks, set-up, recording, rounds and evaluation."""
