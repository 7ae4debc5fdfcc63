"""Users' files in, arrays in metres and UTC out. Nothing here writes."""
