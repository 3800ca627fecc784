"""Line searches: scalar state machines that propose a step and are told what lay there."""
