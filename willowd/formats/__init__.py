"""The text that people type, paste and read: ids, tickets, codes and addresses."""
