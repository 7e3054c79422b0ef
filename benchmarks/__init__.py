"""Speed and validation runs. They are not installed with the package."""
