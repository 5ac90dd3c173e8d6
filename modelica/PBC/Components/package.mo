within PBC;
package Components "Parts to connect into a plant"
end Components;
