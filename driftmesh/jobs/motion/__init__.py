"""The motion job: where a field is moving, from point sensors."""
