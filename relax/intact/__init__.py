"""The steps of an optimal power flow of the intact grid."""
