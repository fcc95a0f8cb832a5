from willowd.cli.main import main

main()
