"""Making a plan: every decision that a fit takes from the data."""
