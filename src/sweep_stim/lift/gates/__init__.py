"""The lift of a sector in which logical gates act between the rounds. Start reading at `sector`."""
