from adanrg.interfaces.cli import main

main()
