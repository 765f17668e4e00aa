"""Many scans into one folder: finding and naming them, running what is left to do, and the contact sheet."""
