from torchstap.cli.main import main

main()
