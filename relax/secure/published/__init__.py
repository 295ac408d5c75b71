"""The methods of the papers, apart from the default one."""
