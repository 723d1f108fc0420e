"""Complex readings over a link: ``paths`` fits rows jointly by ``search``; ``rows``, each alone."""
