from hjprox_service.cli import main

main()
