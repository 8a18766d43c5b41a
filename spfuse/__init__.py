"""Where and when does this regression change?"""
