"""IP-Glasma and its diffraction code as one simulator."""
