from lambdaloop.cli import main

main()
