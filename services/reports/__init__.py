"""A job as one printable page: its content, its drawings, and the HTML that holds them."""
