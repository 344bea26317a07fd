"""Links fill the scan's inputs and drain its outputs. They know no control theory."""
