"""What a user holds after fitting: `Fit`, its summary, plots and files."""
