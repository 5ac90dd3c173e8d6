within PBC.Plants;
model Mmc "Modular multilevel converter on a stiff DC link; at rest at 1000 MW by default"
  parameter Units.Inductance L = 50e-3 "Inductance of an arm";
  parameter Units.Resistance R = 1.07 "Resistance of an arm";
  parameter Units.Capacitance C = 25e-6 "Capacitance of an arm's submodules in series";
  parameter Units.Conductance G = 2e-7 "Leakage conductance of an arm";
  parameter Units.Inductance L_f = 60e-3 "Inductance between a leg and the AC terminal";
  parameter Units.Resistance R_f = 0.535 "Resistance between a leg and the AC terminal";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  parameter Units.Current is_z_start = 527.0444213375268 "First value of is_z";
  parameter Units.Current is_d_start = 0.0 "First value of is_d";
  parameter Units.Current is_q_start = 0.0 "First value of is_q";
  parameter Units.Current i_d_start = 2451.88181929631 "First value of i_d";
  parameter Units.Current i_q_start = 0.0 "First value of i_q";
  parameter Units.Voltage vs_z_start = 640000.0 "First value of vs_z";
  parameter Units.Voltage vs_d_start = -3287.3590922113467 "First value of vs_d";
  parameter Units.Voltage vs_q_start = 16523.375678072418 "First value of vs_q";
  parameter Units.Voltage vd_d_start = -6248.152267888118 "First value of vd_d";
  parameter Units.Voltage vd_q_start = -48927.94604093041 "First value of vd_q";
  parameter Units.Voltage vd_3d_start = -762.8983085581154 "First value of vd_3d";
  parameter Units.Voltage vd_3q_start = -64.1525553423896 "First value of vd_3q";

  Interfaces.RealInput ms_z(unit = "1", min = 0, max = 2, start = 0.9903407112286857)
    "Mean of the sum of the insertion indices"
    annotation (Placement(transformation(extent = {{-120, -30}, {-100, -14}})));
  Interfaces.RealInput ms_d(unit = "1", min = -1, max = 1, start = 0.004931416784409013)
    "That sum, second harmonic, d"
    annotation (Placement(transformation(extent = {{-120, -47}, {-100, -31}})));
  Interfaces.RealInput ms_q(unit = "1", min = -1, max = 1, start = -0.058650072286721575)
    "That sum, second harmonic, q"
    annotation (Placement(transformation(extent = {{-120, -64}, {-100, -48}})));
  Interfaces.RealInput md_d(unit = "1", min = -1, max = 1, start = -0.8510973783006418)
    "Difference of the insertion indices, d"
    annotation (Placement(transformation(extent = {{-120, -81}, {-100, -65}})));
  Interfaces.RealInput md_q(unit = "1", min = -1, max = 1, start = -0.11804423591471734)
    "Difference of the insertion indices, q"
    annotation (Placement(transformation(extent = {{-120, -98}, {-100, -82}})));
  Interfaces.RealInput V_dc(unit = "V", start = 640e3) "Voltage of the DC link"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput V_d(unit = "V", start = 271.9e3) "Amplitude of the AC phase voltage"
    annotation (Placement(transformation(extent = {{120, 20}, {100, 40}})));
  output Units.Current is_z(nominal = 1e3) = converter.is_z
    "Mean of the circulating current";
  output Units.Current is_d(nominal = 1e3) = converter.is_d
    "Circulating current, second harmonic, d";
  output Units.Current is_q(nominal = 1e3) = converter.is_q
    "Circulating current, second harmonic, q";
  output Units.Current i_d(nominal = 1e3) = converter.i_d
    "Direct current into the AC grid";
  output Units.Current i_q(nominal = 1e3) = converter.i_q
    "Quadrature current into the AC grid";
  output Units.Voltage vs_z(nominal = 1e5) = converter.vs_z
    "Mean of the arms' voltage";
  output Units.Voltage vs_d(nominal = 1e5) = converter.vs_d
    "Arms' common voltage, second harmonic, d";
  output Units.Voltage vs_q(nominal = 1e5) = converter.vs_q
    "Arms' common voltage, second harmonic, q";
  output Units.Voltage vd_d(nominal = 1e5) = converter.vd_d
    "Arms' differential voltage, d";
  output Units.Voltage vd_q(nominal = 1e5) = converter.vd_q
    "Arms' differential voltage, q";
  output Units.Voltage vd_3d(nominal = 1e5) = converter.vd_3d
    "Arms' differential voltage, third harmonic, d";
  output Units.Voltage vd_3q(nominal = 1e5) = converter.vd_3q
    "Arms' differential voltage, third harmonic, q";
  output Units.ActivePower P(nominal = 1e9) = grid.P "Active power into the AC grid";
  output Units.ReactivePower Q(nominal = 1e9) = grid.Q "Reactive power";

  Components.DCSource source "DC link"
    annotation (Placement(transformation(extent = {{-80, -10}, {-60, 10}})));
  Components.ModularMultilevel converter(L = L, R = R, C = C, G = G, L_f = L_f, R_f = R_f, f = f,
    is_z(start = is_z_start, fixed = true), is_d(start = is_d_start, fixed = true),
    is_q(start = is_q_start, fixed = true), i_d(start = i_d_start, fixed = true),
    i_q(start = i_q_start, fixed = true), vs_z(start = vs_z_start, fixed = true),
    vs_d(start = vs_d_start, fixed = true), vs_q(start = vs_q_start, fixed = true),
    vd_d(start = vd_d_start, fixed = true), vd_q(start = vd_q_start, fixed = true),
    vd_3d(start = vd_3d_start, fixed = true), vd_3q(start = vd_3q_start, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{-20, 10}, {20, 50}})));
  Components.ACGrid grid "AC grid"
    annotation (Placement(transformation(extent = {{60, 20}, {80, 40}})));
equation
  connect(source.p, converter.dc)
    annotation (Line(points = {{-70, 10}, {-70, 30}, {-20, 30}}));
  connect(converter.ac, grid.ac)
    annotation (Line(points = {{20, 30}, {60, 30}}));
  connect(ms_z, converter.ms_z)
    annotation (Line(points = {{-110, -22}, {-12, -22}, {-12, 13}}));
  connect(ms_d, converter.ms_d)
    annotation (Line(points = {{-110, -39}, {-6, -39}, {-6, 13}}));
  connect(ms_q, converter.ms_q)
    annotation (Line(points = {{-110, -56}, {0, -56}, {0, 13}}));
  connect(md_d, converter.md_d)
    annotation (Line(points = {{-110, -73}, {6, -73}, {6, 13}}));
  connect(md_q, converter.md_q)
    annotation (Line(points = {{-110, -90}, {12, -90}, {12, 13}}));
  connect(V_dc, source.V)
    annotation (Line(points = {{-110, 0}, {-79, 0}}));
  connect(V_d, grid.V_d)
    annotation (Line(points = {{110, 30}, {79, 30}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "MMC")}),
    Documentation(info = "<html>
<p>A modular multilevel converter joins a stiff DC link to a stiff grid.
Components.ModularMultilevel explains its states and controls.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end Mmc;
