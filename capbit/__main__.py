from capbit.cli import main

main()
