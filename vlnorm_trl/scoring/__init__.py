"""From responses to rewards, and from rewards to advantages."""
