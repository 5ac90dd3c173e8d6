within PBC;
package Plants "Complete plants with inputs and outputs, ready for export as FMUs"
  annotation (Documentation(info = "<html>
<p>Each plant connects components into a converter with its source and its load. Its controls,
sources and loads are inputs, and its states are outputs, so it can be exported as an FMU as it
is.</p>
</html>"));
end Plants;
