within PBC;
package Interfaces "Connectors and partial models"
end Interfaces;
