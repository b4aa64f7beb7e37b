"""What the data is: its range, missing values, layout, noise, impulses, compression and blur."""
