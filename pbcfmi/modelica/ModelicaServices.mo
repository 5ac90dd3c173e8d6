package ModelicaServices "What the Standard Library asks of a tool, with no call into one"
  constant String target = "pbcfmi";

  package Machine "For IEEE doubles, with the margins that tools commonly leave"
    final constant Real eps = 1e-15;
    final constant Real small = 1e-60;
    final constant Real inf = 1e60;
    final constant Integer Integer_inf = 2147483647;
  end Machine;

  package Types
    type SolverMethod = String;
  end Types;

  package ExternalReferences
    function loadResource "The name as it is, since an FMU of this exporter reads no files"
      input String uri;
      output String fileReference;
    algorithm
      fileReference := uri;
    end loadResource;
  end ExternalReferences;
end ModelicaServices;
