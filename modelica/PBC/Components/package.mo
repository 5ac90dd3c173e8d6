within PBC;
package Components "Parts to connect into a plant"
  annotation (Documentation(info = "<html>
<p>Connect these parts by their pins to make a plant of your own. Each converter is averaged over a
switching period. The user's guide explains the pins and the dq frame.</p>
</html>"));
end Components;
