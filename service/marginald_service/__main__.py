from marginald_service.cli import main

main()
