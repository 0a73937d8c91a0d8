"""The methods of `solve`. Each runs its iteration for an epoch, and then applies its rules."""
