within PBC;
package Plants "Complete plants with inputs and outputs, ready for export as FMUs"
end Plants;
