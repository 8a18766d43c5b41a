"""From the user's labelled rows, sites and terms to the arrays that methods see."""
