"""Field maps from a dual-echo scan, and their place in the patient."""
