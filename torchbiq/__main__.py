from torchbiq.cli import main

raise SystemExit(main())
