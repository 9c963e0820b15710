"""What people read: plans, records as text, previews and reports."""
