"""Installing OpenModelica, exporting FMUs with it, and reading the equations that it derives."""
