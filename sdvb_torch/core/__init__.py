"""What every floor needs: argument checks, tensor helpers, random streams and the choice of backend."""
