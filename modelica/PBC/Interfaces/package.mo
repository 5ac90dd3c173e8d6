within PBC;
package Interfaces "Connectors and partial models"
  annotation (Documentation(info = "<html>
<p>These are the pins and the signal connector of the library, and the partial models that its
components extend.</p>
</html>"));
end Interfaces;
