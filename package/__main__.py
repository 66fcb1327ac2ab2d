from spacefluid.cli import main

main()
