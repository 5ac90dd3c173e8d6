model Trouble "mode 1: assert; 2: sqrt of a negative; 3: terminate; 4: division by zero; 5: warning"
  parameter Real mode = 0;
  output Real x(start = 0, fixed = true);
  output Real y;
equation
  der(x) = 1;
  assert(noEvent(x < 0.5 or abs(mode - 1) > 0.1), "x is too large");
  assert(noEvent(x < 0.5 or abs(mode - 5) > 0.1), "x is largish", AssertionLevel.warning);
  y = sqrt(0.5 - x*max(0, 1 - abs(mode - 2))) + 1/(1 - max(0, 1 - abs(mode - 4)));
  when x > 0.5 and abs(mode - 3) < 0.1 then
    terminate("done");
  end when;
end Trouble;
