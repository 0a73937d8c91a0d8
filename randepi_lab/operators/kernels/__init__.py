"""The compiled products of matrices and of finite differences."""
