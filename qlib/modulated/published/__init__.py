"""The method of Thornley, Zatschler and Harrison, corrected."""
