from pbcfmi.cli import main

raise SystemExit(main())
