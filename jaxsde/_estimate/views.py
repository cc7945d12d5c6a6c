def on_a_view(posed, search, stop):
    return search(posed)
