"""Any Pyomo model in, one kind of result out."""
