within PBC;
package Examples "Open-loop experiments"
end Examples;
