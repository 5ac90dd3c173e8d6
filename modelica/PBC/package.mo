within ;
package PBC "Averaged power converter models for passivity-based control"
  annotation (
    version = "0.1.0",
    Documentation(info = "<html>
<p>Converters, loads, cables and sources that connect through DC and dq pins. Every DC voltage
is measured against one common return, so a circuit needs no ground.
The library depends on no other.</p>
</html>"));
end PBC;
