"""`python -m asktell`."""

from asktell_command import main

if __name__ == "__main__":
    main()
