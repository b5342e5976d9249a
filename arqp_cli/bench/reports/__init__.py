"""From result tables to profiles, summaries and one page. No problem is solved here."""
